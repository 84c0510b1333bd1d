"""Writing the source files of a build. Nothing here knows a backend by name."""
