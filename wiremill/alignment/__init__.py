"""From tiles to sections, and from sections to a stack.

Images are (y, x) arrays, and stacks (z, y, x). But points and shifts are x, y, as in Render, and a
pixel's centre is at whole numbers. An extent is (2, 2): the lowest x, y, and the highest.

A point passes through four frames:

    tile --montage--> section --rough transform--> rough --crack points, field--> aligned

Lengths are in full-size pixels, those of the tiles or the input image, unless a docstring says
otherwise. Fine alignment works on larger ones: see `fine`.
"""
