"""Early exercise: optimal stopping, between a lower and an upper bound.

`fitting` finds the value of holding on at each date, as a `network`. That gives a `policy`, and a
martingale. `bounds` samples both bounds with them, and `search` refits until those nearly meet.
`any_time` adds dates until they stop mattering. All paths move by `chain`.
"""
