// Package handover replaces the running program with the one that is now in its file,
// and refuses no connection meanwhile. Start from [Begin] and [Addresses.Attach].
//
// Only one program can have the store, so the two never run side by side. The old one
// stops accepting but keeps its sockets open, where connections wait. It finishes its
// requests, closes the store and executes the new one, which serves the same sockets.
// The process keeps its id, so a supervisor notices nothing.
package handover

import (
	"context"
	"crypto/rand"
	"errors"
	"os"
	"sync/atomic"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/util/idle"
)

// Run differs for each program that the process has run.
var Run = rand.Text()

// ErrUnderWay refuses a second upgrade, or a reload, during one.
var ErrUnderWay = errors.New("an upgrade is under way; try again when it is over")

// underWay has the grace of an upgrade that has begun.
var underWay atomic.Pointer[time.Duration]

// UnderWay reports whether the program is about to be replaced, and how long open responses get.
func UnderWay() (grace time.Duration, ok bool) {
	if grace := underWay.Load(); grace != nil {
		return *grace, true
	}
	return 0, false
}

const (
	// notice is how long a connection must have been idle before it is closed.
	notice = time.Second
	// firstRequest is how long a connection that has been accepted gets to send a request.
	firstRequest = 2 * time.Second
	// settling covers two steps of Go's server that no hook shows: from accepting a connection
	// to reporting it, and from reporting a request to its last look at whether to drop it.
	settling = 25 * time.Millisecond
)

// Begin starts the replacement with a program that [Check] has passed. After an error,
// nothing has changed. Open responses get grace to end.
func Begin(next *Program, hub *state.Hub, grace time.Duration) error {
	if !underWay.CompareAndSwap(nil, &grace) {
		return ErrUnderWay
	}
	module, err := caddy.ActiveContext().AppIfConfigured("http")
	http, _ := module.(*caddyhttp.App)
	var sockets []*os.File
	if err == nil {
		sockets, err = keepSockets(http)
	}
	if err != nil {
		underWay.Store(nil)
		return err
	}
	// A signal to stop wins over the upgrade, but must not end the process before the store is closed.
	stopped := make(chan struct{})
	caddy.OnExit(func(context.Context) { <-stopped })
	_, certified := countCertified(http)
	hub.Hold()
	StopKeepingAlive()
	go func() {
		log := caddy.Log().Named("license")
		log.Info("upgrading", zap.String("program", next.Path), zap.String("version", next.Version), zap.Duration("grace", grace))
		stop(http, hub, grace, log)
		close(stopped)
		if !caddy.Exiting() {
			log.Error("the new program cannot be run, so the old one starts again", zap.Error(execute(next.Path, next.args, sockets, certified)))
			log.Fatal("the old program cannot be run either", zap.Error(execute(runningProgram, next.args, sockets, certified)))
		}
	}()
	return nil
}

// stop ends the configuration without dropping a request. Go's own shutdown would drop one
// that is on its way over an idle connection, or is the first of a new connection.
func stop(http *caddyhttp.App, hub *state.Hub, grace time.Duration, log *zap.Logger) {
	began := time.Now()
	await(grace+notice, func() bool { return caddy.Exiting() || connections.noticed(began) }) // all is still served meanwhile
	if !caddy.Exiting() {
		for _, server := range http.Servers {
			for _, listener := range server.Listeners() {
				_ = listener.Close() // Caddy's own attempt will find it closed
			}
		}
		time.Sleep(settling)
		await(firstRequest, connections.closeSilent)
		time.Sleep(settling)
	}
	signaled := caddy.Exiting()
	_ = caddy.Stop() // it logs its failures, and waits for requests only after a signal
	if !signaled && !await(grace, func() bool { return connections.none() && hub.Idle() }) {
		log.Warn("responses that are still open are cut; `license upgrade --grace` gives them longer")
	}
	hub.Drain()
	if err := hub.Release(); err != nil {
		log.Error("closing the store for the upgrade", zap.Error(err))
	}
}

// await reports whether done became true within limit.
func await(limit time.Duration, done func() bool) bool {
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	for idle.Sleep(ctx, 2*time.Millisecond, nil) {
		if done() {
			return true
		}
	}
	return done()
}
