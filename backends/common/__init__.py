"""The geometry and the C descriptors that several backends share.

Cost constants, here and in each backend, are estimates in cycles. They rank a layer's variants
and are not timings. Each is counted from the instructions that its note lists, and rounded. On a
Cortex-M4 an instruction takes 1 cycle, a run of loads 1 more, and a taken branch 3. On a
Cortex-M55 a vector instruction takes 2, or 1 where it overlaps one on another unit. The cost of C
code depends on the compiler, so there the note names the work that the figure allows for.
"""
