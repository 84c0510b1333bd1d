"""The files of a build folder: their formats, and reading and writing them."""
