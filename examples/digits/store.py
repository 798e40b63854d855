"""Store scikit-learn's 1,797 handwritten digits as the dataset `digits`.

They are from "Optical Recognition of Handwritten Digits" by E. Alpaydin and C. Kaynak, in the UCI
Machine Learning Repository, under CC BY 4.0.
"""

import numpy as np
from sklearn.datasets import load_digits

import cdcnet

digits = load_digits()
rows = np.empty(len(digits.target), [("image", "u1", (8, 8)), ("label", "u1")])
rows["image"], rows["label"] = digits.images, digits.target
cdcnet.connect().put(rows, "digits", r=2)
