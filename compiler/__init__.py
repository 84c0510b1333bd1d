"""The API, the command line, the pipeline that orders the passes, and the reports."""
