"""The planner: a model of bids, shadow prices for quotas, and the calls that follow from both.

`policy` runs these steps on each slot:

1. `models.bid_model` and `models.bid_correlation` learn from the answers to the last slot.
   The former builds on `shrinkage`, `change_detector` and `reserve_effect`.
2. `forecast` gives each bidder an optimistic bid distribution for this slot.
3. `welfare_duals` sets the weight of each bidder's welfare, if the weights adapt.
4. `shadow_prices` prices a call to each bidder.
5. `steering` applies the weights and prices of a far-sighted agent, if there is one.
6. `choosing` picks the set, with the gains that `marginal_revenue` computes.
"""
