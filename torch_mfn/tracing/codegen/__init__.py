"""From the tapes of a layer to loops in the intermediate form of `kernels/loops.py`.

`lowering.py` fuses a tape's nodes into loops, whose addresses `workspace.py` gives out. The scalar
code of a node comes from `node_rules.py` and `elementwise.py`. `expressions.py` differentiates it
within a loop, and `chain_rule.py` from one loop to the next. `band_loops.py` adds the solve.
"""
