"""Instance groups, and the policy that sizes them."""
