"""Converting checkpoints of format 1, which hold digests of what was ordered, not the orders.

A run is converted once, when the store opens it. That takes the user's pubs and a replay of the
rounds, which is why this is not in `storage/`. Nothing but the store imports it.

The arithmetic here is that of the release that wrote them, and must never follow the rest of the
package. Each result is confirmed by a digest in the file.
"""
