"""The control function. It is ours, and not the paper's; docs/method.md numbers its steps.

method        what the rest of npivkit asks of it: the models that it takes, and its summary
generated     steps 1 to 6 in order, from the sample as typed to the one that a rule fits;
              steps 4 and 6 are written there
shift         step 1, the first stage
scale         step 2, how the instruments stretch its residual
independence  step 3, the controls and the test
instruments   step 5
bends         the controls that bend the first stage
columns       columns that are worked out whenever a block is read
notes         its checks of a finished fit
quantiles     the figures of `Result.plot_first_stage`
"""
