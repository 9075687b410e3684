"""The experiments of Zhuang, Chen and Yang (AISTATS 2022), rerun with this package."""
