package hub

import (
	"context"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/control"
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

// obey follows the control plane of config, or none if config is nil.
func (h *Hub) obey(config *control.ClientConfig, beatWait time.Duration) error {
	old := h.controlled.Load()
	if old != nil {
		if config != nil && *config == old.ClientConfig {
			return nil
		}
		old.stop()
		if config == nil {
			h.recordState(old.State(), control.Open, "configuration", nil)
		}
	}
	if config == nil {
		h.controlled.Store(nil)
		return nil
	}
	client, err := control.NewClient(*config, control.Gateway{
		Store: h.db, Revoked: h.Revoked, Changed: h.controlChanged,
		Missed: func(err error) {
			if h.controlled.Load().State() == control.Open {
				h.log.Load().Warn("a heartbeat to the control plane failed; three in a row mean lockdown", zap.Error(err))
			}
		},
	})
	if err != nil {
		return err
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
	case <-time.After(beatWait):
	}
	return nil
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
