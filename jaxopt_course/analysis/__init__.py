"""Questions about a cost: what kind of point is this, and is it convex?"""
