package state

import (
	"context"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/revocation/control"
)

// controlled is a running client of the control plane.
type controlled struct {
	*control.Client
	stop func()
}

// firstBeatWait bounds how long a start waits to hear of revocations and a kill.
const firstBeatWait = 2 * time.Second

// Control returns the client of the control plane, or nil if there is none.
func (h *Hub) Control(ctx context.Context) *control.Client {
	h.awaitStart(ctx)
	if c := h.controlled.Load(); c != nil {
		return c.Client
	}
	return nil
}

// newControlClient returns a client that is not yet running, or nil if config
// needs no new one.
func (h *Hub) newControlClient(config *control.ClientConfig) (*control.Client, error) {
	if running := h.controlled.Load(); config == nil || running != nil && *config == running.ClientConfig {
		return nil, nil
	}
	return control.NewClient(*config, control.Gateway{
		Store: h.db, Revoked: h.Revoked, Changed: h.controlChanged,
		Missed: func(err error) {
			if h.controlled.Load().State() == control.Open {
				h.log.Load().Warn("a heartbeat to the control plane failed; three in a row mean lockdown", zap.Error(err))
			}
		},
	})
}

// setControlClient replaces the running client by client, which may be nil.
func (h *Hub) setControlClient(client *control.Client) {
	old := h.controlled.Load()
	if old != nil {
		old.stop()
		if client == nil {
			h.recordState(old.State(), control.Open, "configuration", nil)
		} else {
			client.TakeOver(old.Client)
		}
	}
	if client == nil {
		h.controlled.Store(nil)
		return
	}
	if state := client.State(); state != control.Open {
		h.log.Load().Warn("the control plane's last word holds until it gives a healthy answer", zap.String("state", string(state)))
		if old == nil && h.open.Load() {
			h.recordState(control.Open, state, "configuration", nil)
		}
	}
	ctx, cancel := context.WithCancel(h.life)
	first, done := make(chan struct{}), make(chan struct{})
	h.controlled.Store(&controlled{client, func() { cancel(); <-done }})
	h.chores.Go(func() {
		defer close(done)
		client.Run(ctx, func() { close(first) })
	})
	select {
	case <-first:
	case <-time.After(firstBeatWait):
	}
}

func (h *Hub) controlChanged(from, to control.State, cause error) {
	h.recordState(from, to, control.Origin, cause)
	switch log := h.log.Load(); to {
	case control.Killed:
		log.Error("the control plane's kill switch is on; every request is denied", zap.Error(cause))
	case control.Lockdown:
		log.Error("the control plane is lost; only GET, HEAD and OPTIONS pass until it answers", zap.Error(cause))
	case control.Open:
		log.Info("the control plane gives a healthy answer again", zap.Error(cause))
	}
}
