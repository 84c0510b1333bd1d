"""The geometry and the C descriptors that several backends share."""
