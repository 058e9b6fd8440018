"""The equations and the algorithm of the paper that this package implements.

It is Haoyuan Xu and Yuzhe Li, "Fusion Estimation in Multi-sensor Systems for Data Packets with
Disrupted Identities". Numbers in brackets, here and beside the code, are those of its equations.

| in the paper      | what it is                                  | where                         |
|-------------------|---------------------------------------------|-------------------------------|
| (1), (2)          | the plant and its sensors                   | `system.System`               |
| (3) to (7)        | a local Kalman filter                       | `kalman`, a function each     |
| (8), (10)         | fusion with the senders known; W            | `gls.fit`                     |
| (9)               | the local errors' joint covariance 𝒫        | `steady.SteadyState.joint`    |
| (11)              | the arrangements Γᵢ                         | `hypotheses.Hypotheses`       |
| (12), (13)        | θ, and its density under each arrangement   | `Hypotheses.log_likelihoods`  |
| (14)              | the posterior α*                            | `methods.posterior`           |
| (15)              | the fusion under one arrangement            | `Hypotheses.fusions`          |
| (16), (37)        | the Bayesian estimate                       | `methods.PaperMethods.step`   |
| (31), (32), (38)  | the greedy guess and estimate               | `methods.PaperMethods.step`   |
| (18) to (20)      | Theorem 3.1: the Bayesian error             | `theorems.excess_errors`      |
| (33) to (35)      | Theorem 3.2: the greedy error               | `theorems.excess_errors`      |
| (17), (21)        | both theorems' upper bound                  | `theorems.upper_bound`        |
| Remark 3.3        | lost packets                                | `hypotheses.Hypotheses`       |
| (39) to (42)      | the E step and the M step                   | `em.em_iterates`              |
| (43), (51)        | Proposition 4.2, Theorem 4.3: EM's limit    | `em.batch_em`                 |
| Algorithm 1       | fusion with stepwise EM                     | `stepwise`, line by line      |

(22) to (30), (36) and (44) to (50) are steps of proofs, and have no code.

The paper numbers the reference 0 and puts it first. Here it comes last, and a rig may have none.
"""
