"""The chance that an insurer's surplus turns negative, within each of several horizons."""

import quietmc as qm

insurer = qm.SDE(
    {"surplus": 10},
    drift="premium",
    horizon=20,
    parameters={"premium": 6},
    events=[
        qm.event(rate=4, draw={"claim": "lognormal(0, 0.7)"}, set={"surplus": "surplus - claim"}),
        qm.event(when="surplus < 0", stop=True),
    ],
)

if __name__ == "__main__":
    print("Ruin within 1, 5 and 20 years:")
    print(qm.expect(insurer, "surplus < 0", at=[1, 5, 20], atol=2e-3, rng=1))
