"""Controls that bend. This is ours, and not the paper's; docs/method.md has the formulas.

controls  which controls may bend, and the sample in which they do
gains     how much of a residual each control's hinges explain
screen    a rough test, which spares a large sample the exact one
trial     what they would do to a finished fit, without fitting again
"""
