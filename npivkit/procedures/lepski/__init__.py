"""The paper's rule. `procedure` has Procedure 1, and `rule` its options and its answer in words."""
