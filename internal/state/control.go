package state

import (
	"context"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/revocation/control"
)

// controlPlane is the client of the control plane, if one is running.
type controlPlane struct {
	client atomic.Pointer[control.Client]
	stop   func() // guarded by the hub's lock
}

// firstHeartbeatWait bounds how long a start waits to hear of revocations and a kill.
const firstHeartbeatWait = 2 * time.Second

// Control returns the client of the control plane, or nil if there is none. It
// needs no [Handle], since a lockdown also covers requests that need no key.
func (h *Hub) Control(ctx context.Context) *control.Client {
	h.awaitReady(ctx)
	return h.control.client.Load()
}

// newControlClient returns a client that is not yet running, or nil if config
// needs no new one.
func (h *Handle) newControlClient(config *control.ClientConfig) (*control.Client, error) {
	running := &h.hub.control.client
	if old := running.Load(); config == nil || old != nil && *config == old.ClientConfig {
		return nil, nil
	}
	return control.NewClient(*config, control.Gateway{
		Store: h.db, Revoked: h.Revoked, Changed: h.onControlState,
		Missed: func(err error) {
			if running.Load().State() == control.Open {
				h.jobs.log().Warn("a heartbeat to the control plane failed; three in a row mean lockdown", zap.Error(err))
			}
		},
	})
}

// setControlPlane replaces the running client by client, which may be nil.
func (h *Handle) setControlPlane(client *control.Client, starting bool) {
	running := &h.hub.control
	old := running.client.Load()
	if old != nil {
		running.stop()
		if client == nil {
			h.auditControlState(old.State(), control.Open, "configuration", nil)
		} else {
			client.TakeOver(old)
		}
	}
	if client == nil {
		running.client.Store(nil)
		return
	}
	if state := client.State(); state != control.Open {
		h.jobs.log().Warn("the control plane's last word holds until it gives a healthy answer", zap.String("state", string(state)))
		if old == nil && !starting {
			h.auditControlState(control.Open, state, "configuration", nil)
		}
	}
	ctx, cancel := context.WithCancel(h.jobs.ctx)
	first, done := make(chan struct{}), make(chan struct{})
	running.stop = func() {
		cancel()
		<-done
	}
	running.client.Store(client)
	h.jobs.Go(func() {
		defer close(done)
		client.Run(ctx, func() { close(first) })
	})
	select {
	case <-first:
	case <-time.After(firstHeartbeatWait):
	}
}

func (h *Handle) onControlState(from, to control.State, cause error) {
	h.auditControlState(from, to, control.Origin, cause)
	switch log := h.jobs.log(); to {
	case control.Killed:
		log.Error("the control plane's kill switch is on; every request is denied", zap.Error(cause))
	case control.Lockdown:
		log.Error("the control plane is lost; only GET, HEAD and OPTIONS pass until it answers", zap.Error(cause))
	case control.Open:
		log.Info("the control plane gives a healthy answer again", zap.Error(cause))
	}
}
