"""What the methods that put signed weights on layouts share: CLP-ZNE and balanced layouts.

On the layout l, whose error rate at the circuit's site s is qₛ(l), a term with the true value v is
measured as

    y(l) = v · exp(−Σₛ aₛ·qₛ(l)),

where aₛ is the term's exposure to that site. Weights with Σₗ wₗ = 1 and Σₗ wₗ·qₛ(l) = 0 at every
site cancel the first order of this, whatever the exposures are. They widen the error bar by
γ = Σₗ |wₗ|. The two methods differ only in how they find the layouts and weights.

`sites` gives qₛ(l), and `risk` the error to expect of any weights. `weighting` applies the weights,
`bias` sizes what they leave, and `combining` makes the plan and the estimate.
"""
