"""The figures and numerical claims of Wang, Feng and Yang, arXiv 1812.05670, from exact values."""
