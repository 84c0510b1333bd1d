"""The replay check: does the working tree generate the same code as an earlier commit?"""
