"""The page of `wiremill proofread`: Neuroglancer, a panel, and what the server tells them."""
