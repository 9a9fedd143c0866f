"""The search for the design that best meets a `Goal`.

Here a design is a value for each design variable, such as a transistor's width and length.
"""
