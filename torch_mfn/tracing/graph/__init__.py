"""From a tape to the factors of its Jacobian: cuts, the paper's transformations, the planner."""
