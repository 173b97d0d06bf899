"""The samples of pandas, Polars, NumPy and SciPy."""

import numpy as np
import pandas as pd
import polars as pl
from scipy import io, sparse

c = np.array([-2.5, 1.25, 0.5, -7, 3e-5, 1234.5])
H = np.diag([4.0, 5, 6, 7, 8, 9]) - 1.5 * (np.eye(6, k=1) + np.eye(6, k=-1)) + 0.25 * np.eye(6)[::-1]
names = ["oil", "gas", "New York", "b2", "gold, fine", "tin"]
gap = np.where(np.arange(6) == 2, np.nan, c)

for kind, values in (("c", c), ("gap", gap)):
    pd.Series(values).to_csv(f"{kind}-pandas.csv")
    pd.Series(values).to_csv(f"{kind}-pandas-no-index.csv", index=False)
    pd.Series(values).to_csv(f"{kind}-pandas-no-header.csv", header=False)
    pd.Series(values).to_csv(f"{kind}-pandas-spaces.txt", sep=" ")
    pd.Series(values).to_csv(f"{kind}-pandas-german.csv", sep=";", decimal=",")
    pd.Series(values, names).to_csv(f"{kind}-pandas-names.csv")
    pd.Series(values, pd.date_range("2024-01-30", periods=6, name="day"), name="flow").to_csv(
        f"{kind}-pandas-dates.csv"
    )
    pd.DataFrame([values], columns=names).to_csv(f"{kind}-pandas-row.csv")
    pl.DataFrame({"0": values}).fill_nan(None).write_csv(f"{kind}-polars.csv")
pd.Series(c, name="load").rename_axis("dof").to_csv("c-pandas-named.tsv", sep="\t")
pd.Series(c, pd.Index(names, name="asset")).to_csv("c-pandas-named-index.csv")
pd.Series(c, [3, 4, 8, 10, 11, 20]).to_csv("c-pandas-filtered.csv", quoting=1)
pd.DataFrame([c]).to_csv("c-pandas-row-no-index.csv", index=False)
with open("c-numpy-print.txt", "w") as file:
    print(np.array2string(c, max_line_width=60), file=file)
np.savetxt("c-numpy-numbered.txt", np.column_stack([np.arange(6), c]), header="i c")

pd.DataFrame(H).to_csv("H-pandas.csv")
pd.DataFrame(H).to_csv("H-pandas-no-index.csv", index=False)
pd.DataFrame(H).to_csv("H-pandas-no-header.csv", header=False)
pd.DataFrame(H).to_csv("H-pandas-spaces.txt", sep=" ")
pd.DataFrame(H).rename_axis("dof").to_csv("H-pandas-named.tsv", sep="\t")
pd.DataFrame(H, names, names).to_csv("H-pandas-names.csv")
pd.DataFrame(H, names, names).to_csv("H-pandas-german.csv", sep=";", decimal=",")
pl.DataFrame(H).write_csv("H-polars.csv")
np.savetxt("H-numpy.csv", H, fmt="%g", delimiter=",")
with open("H-numpy-print.txt", "w") as file:
    print(H, file=file)
io.savemat("both-scipy.mat", {"H": sparse.csc_array(H), "c": c, "note": "units are kN"})
np.savez("both-numpy.npz", H=H, c=c)
