package state

import "errors"

// Ready returns why the node should get no requests, or nil. Anyone may read the reason. An
// outage of Redis after the first reading is none, since it would take every node out at once.
func (h *Hub) Ready() error {
	ready := h.ready.Load()
	switch {
	case h.draining.Load() || h.inFlight.closed.Load():
		return errors.New("the gateway is stopping")
	case ready == nil:
		return errors.New("the gateway is starting")
	}
	if f := ready.fleet(); f != nil && f.InitialSyncErr() != nil {
		return errors.New("the fleet's revocations have not been read yet")
	}
	if records := ready.Records.Status(); records != nil && !records.Copied {
		return errors.New("the fleet's records have not been read yet")
	}
	return nil
}
