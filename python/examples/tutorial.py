"""From a pandas frame and a `.dss` file to plotted angles.

python tutorial.py feeder.dss angles.png
"""

import sys

import matplotlib.pyplot as plt

import phaseless

script, picture = sys.argv[1:]
feeder = phaseless.Feeder.open(script)

# Your own meters would come from `pandas.read_csv`, `read_parquet` or `read_sql`.
simulated = phaseless.simulate(feeder, days=2)
meters = simulated.readings.to_pandas()
print(meters.head())

angles = phaseless.retrieve(meters, feeder=feeder)
print(angles)

# The result joins to any frame on its time stamps and meters.
both = angles.to_pandas().merge(simulated.truth.to_pandas(), on=["time", "meter"], suffixes=("", "_true"))
errors = both["shift_deg"] - both["shift_deg_true"]
print(f"error {errors.std():.4f} degrees; {(errors.abs() < 2 * both['sigma_deg']).mean():.0%} are within two sigma")

angles.plot()
plt.savefig(picture)
