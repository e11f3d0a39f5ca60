package state

import "errors"

// Ready returns why the node should get no requests, or nil. Anyone may read the reason. An
// outage after the first reading is none, since it would take every node out at once.
func (h *Hub) Ready() error {
	ready := h.ready.Load()
	switch {
	case h.draining.Load() || h.inFlight.closed.Load():
		return errors.New("the gateway is stopping")
	case ready == nil:
		return errors.New("the gateway is starting")
	}
	if client := h.control.client.Load(); client != nil && !client.Synced() {
		return errors.New("the control plane's revocations have not been read yet")
	}
	if f := ready.fleet(); f != nil && f.InitialSyncErr() != nil {
		return errors.New("the fleet's revocations have not been read yet")
	}
	switch records := ready.Records.Status(); {
	case records == nil:
	case !records.Copied:
		return errors.New("the fleet's records have not been read yet")
	case records.Error != "" && !ready.Records.AnyManaged(): // one that has copies serves them, as while the secret is changed
		return errors.New("the fleet's records cannot be read; `license status` says why")
	}
	return nil
}
