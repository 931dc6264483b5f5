"""Files and pipes to batches, resuming where an earlier reading stopped; and batches to files.

To read a new format, add a reader to `readers/`, enter it in `detection`, and name it in
`options.FileFormat`. To write it, add it to `writers`.
"""
