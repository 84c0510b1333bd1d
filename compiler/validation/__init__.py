"""Running a build, and comparing it with its reference, its source and the labels."""
