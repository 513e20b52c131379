"""Which outputs can a model give on a box of inputs, rounding included?"""
