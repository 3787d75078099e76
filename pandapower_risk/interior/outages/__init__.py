"""The joint master's optimum, estimated from the interior. See docs/joint.md."""
