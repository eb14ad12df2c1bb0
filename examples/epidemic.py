"""An outbreak in a school of 200, one infection and one recovery at a time."""

import quietmc as qm

school = qm.SDE(
    {"susceptible": 198, "ill": 2},
    horizon=120,
    parameters={"contacts": 0.4, "days_ill": 5},
    events=[
        qm.event(
            rate="contacts*susceptible*ill/200",
            set={"susceptible": "susceptible - 1", "ill": "ill + 1"},
        ),
        qm.event(rate="ill/days_ill", set={"ill": "ill - 1"}),
    ],
)

if __name__ == "__main__":
    outcomes = ["200 - susceptible", "peak", "peak > 40"]
    peak = qm.functional("maximum", of="ill")
    print("The cases in all, the most at once, and the chance that those pass 40:")
    print(qm.expect(school, outcomes, path={"peak": peak}, rtol=0.03, rng=1))
