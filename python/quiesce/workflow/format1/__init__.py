"""Reading checkpoints of format 1, which hold digests of what was ordered, not the orders.

The arithmetic here is that of the release that wrote them, and must never follow the rest of the
package. Each result is confirmed by a digest in the file.
"""
