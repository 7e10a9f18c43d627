"""From tiles to sections, and from sections to a stack.

Points here are rows of x, y in pixels, as in Render, and a pixel's centre is at whole numbers.
"""
