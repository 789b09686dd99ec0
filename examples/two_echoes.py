# %% [markdown]
# # From two echoes to a field map and a sharp image
#
# A spiral blurs wherever the field is off resonance. Two echoes of it tell the field, and the field
# removes the blur. All it takes is two arrays: there is no file, server or header.

# %%
import numpy as np

import client
import gadgets

# %% [markdown]
# The virtual scanner stands in for your own data here. Its first repetition has a TE 2 ms longer, so two
# repetitions make two echoes. `data` is (echoes, coils, samples), and `traj` is (samples, 2).

# %%
study = client.simulate("ge3t-spiral", {"phantom.field_peak_hz": 100}, repetitions=2, slices=1).study
late, early = gadgets.prepare_frames("gridding", study.header, study.messages())
data, traj = np.stack([early.data, late.data]), early.traj
scan = {
    "matrix": 64,
    "te_s": [early.te_s, late.te_s],
    "dwell_s": early.times_s[1] - early.times_s[0],
}

# %%
# Gridding ignores the field, so this call rightly warns that its image does not explain the data.
blurred = gadgets.reconstruct(data, traj, **scan, chain="gridding")
result = gadgets.reconstruct(data, traj, **scan, as_xarray=True)
print(result)

# %%
first = result.sel(echo=0)
figure = gadgets.plot(
    {"without a map": blurred[0], "corrected": first.magnitude, "field map": first.fieldmap}
)
figure.savefig("two_echoes.png")
