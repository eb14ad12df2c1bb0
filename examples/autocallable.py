"""A three-year note on the worst of three shares, which may be called on any quarter date."""

import quietmc as qm

shares = qm.model(
    "black-scholes",
    spot=[100, 100, 100],
    vol=[0.2, 0.25, 0.3],
    dividend=[0.01, 0.02, 0.03],
    rate=0.03,
    correlation=0.5,
    horizon=3,
)
worst = "min(s1, s2, s3)"

# A coupon that is missed is still owed, and is paid with the next one.
coupon = qm.event(
    dates=12,
    set={
        "paid": f"paid + exp(-r*t)*(owed + 2)*({worst} >= 70)",
        "owed": f"(owed + 2)*({worst} < 70)",
    },
)
call = qm.event(
    dates=12,
    set={"paid": f"paid + exp(-r*t)*100*({worst} >= 100)"},
    stop=f"{worst} >= 100",
)
# A note that was called has stopped, so it never reaches this event.
redemption = qm.event(
    dates=[3], set={"paid": f"paid + exp(-r*t)*where({worst} >= 60, 100, {worst})"}
)
note = shares.with_events([coupon, call, redemption], states={"paid": 0, "owed": 0})

if __name__ == "__main__":
    print("The note is worth", qm.expect(note, "paid", atol=0.01, rng=1))
