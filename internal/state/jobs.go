package state

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
)

// jobs is a hub's background work, and the logger that it reports to.
type jobs struct {
	sync.WaitGroup
	// ctx ends when the hub closes.
	ctx    context.Context
	cancel context.CancelFunc
	logger atomic.Pointer[zap.Logger]
}

func newJobs() *jobs {
	j := new(jobs)
	j.ctx, j.cancel = context.WithCancel(context.Background())
	j.logger.Store(zap.NewNop())
	return j
}

// log returns the logger of the configuration in effect.
func (j *jobs) log() *zap.Logger { return j.logger.Load() }

// every runs job until the hub closes, and logs when it begins to fail.
func (j *jobs) every(interval time.Duration, what string, job func() error) {
	j.Go(func() {
		tick := time.NewTicker(interval)
		defer tick.Stop()
		for failing := false; ; {
			select {
			case <-j.ctx.Done():
				return
			case <-tick.C:
			}
			err := job()
			if err != nil && !failing {
				j.log().Error(what+" failed, and will be tried again", zap.Error(err))
			}
			failing = err != nil
		}
	})
}

// linger is how long something that a reload has replaced must go unused before it
// closes. Its requests have look-ups and charges to finish, and its streams need refreshes.
const linger = 30 * time.Second

// lingerWhile waits in steps of [linger] until inUse reports false, or the hub closes.
func (j *jobs) lingerWhile(inUse func() bool) {
	for {
		select {
		case <-j.ctx.Done():
			return
		case <-time.After(linger):
		}
		if !inUse() {
			return
		}
	}
}
