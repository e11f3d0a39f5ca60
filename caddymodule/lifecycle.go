package caddymodule

import (
	"context"
	"errors"
	"fmt"
	"os"
	"reflect"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyevents"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/handover"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/state"
)

// lifecycle takes an [App] through a start, a reload and a stop.
//
// Caddy starts a new configuration's apps in any order, and may refuse it after
// ours has started. Only when it stops the old one is the new one sure to stay.
// So in a reload, Start only prepares, and the old app puts the new one into effect.
type lifecycle struct {
	events   *caddyevents.App
	unlisten func()
	change   *state.Change
	// reload is nil unless the configuration is to replace one that has an app.
	reload    *pendingReload
	stopping  func()
	released  bool
	addresses handover.Addresses
}

// A pendingReload is a configuration that Caddy has yet to accept or refuse.
type pendingReload struct {
	accepted atomic.Bool
	decided  chan struct{}
}

// exitGrace is how long open responses get when the process is told to stop and
// the configuration has no grace_period. Supervisors kill after as little as 10 s.
const exitGrace = 5 * time.Second

// gracePeriod returns how long the open responses of http, which may be nil, get at a stop.
func gracePeriod(http *caddyhttp.App) time.Duration {
	if http == nil || http.GracePeriod <= 0 {
		return exitGrace
	}
	return time.Duration(http.GracePeriod)
}

func (a *App) provisionLifecycle() error {
	if _, upgrading := handover.UnderWay(); upgrading {
		return handover.ErrUnderWay
	}
	module, err := a.ctx.App("events")
	if err != nil {
		return fmt.Errorf("loading the events app: %w", err)
	}
	a.events = module.(*caddyevents.App)
	a.stopping = sync.OnceFunc(a.onStopping)
	if err := a.events.On("stopping", eventHandler{a.stopping}); err != nil {
		return err
	}
	if err := a.events.On("started", eventHandler{a.addresses.Restore}); err != nil {
		return err
	}
	if activeApp() != nil {
		a.reload = &pendingReload{decided: make(chan struct{})}
	}
	if !aboutToRun() {
		return nil
	}
	// A process that cannot have the store must fail before it shares a port
	// with the one that has it.
	return a.hub.OpenStore(a.settings.Log)
}

// eventHandler implements [caddyevents.Handler]. Caddy logs it as JSON, which a func is not.
type eventHandler struct{ run func() }

func (h eventHandler) Handle(context.Context, caddy.Event) error {
	h.run()
	return nil
}

// appOf returns the app for a handler that is being provisioned; see [App.moveIn]. That is the
// one moment at which the HTTP servers are all there, and sure not to have started.
func appOf(ctx caddy.Context, directive string, f *ForwardAuth) (*App, error) {
	module, err := ctx.App("license")
	if err != nil {
		return nil, err
	}
	a := module.(*App)
	if http := httpApp(ctx); http != nil {
		a.addresses.Attach(http)
	}
	return a, a.moveIn(ctx, directive, f)
}

// activeApp returns the app of the configuration that is in effect, or nil.
func activeApp() *App {
	module, _ := caddy.ActiveContext().AppIfConfigured("license") // an error means that there is none
	app, _ := module.(*App)
	return app
}

// httpApp returns the HTTP app of a configuration, or nil.
func httpApp(ctx caddy.Context) *caddyhttp.App {
	module, _ := ctx.AppIfConfigured("http") // an error means that there is none
	app, _ := module.(*caddyhttp.App)
	return app
}

// aboutToRun reports whether the configuration that is being provisioned is to
// be run, and not only validated. Caddy tells a module no such thing, so it is
// read from the callers. If that fails, Start opens the store.
func aboutToRun() bool {
	load := runtime.FuncForPC(reflect.ValueOf(caddy.Load).Pointer()).Name()
	callers := make([]uintptr, 1024)
	frames := runtime.CallersFrames(callers[:runtime.Callers(0, callers)])
	for more := true; more; {
		var frame runtime.Frame
		frame, more = frames.Next()
		if frame.Function == load {
			return true
		}
	}
	return false
}

// Start implements [caddy.App].
func (a *App) Start() (err error) {
	a.addresses.AsConfigured(func() { a.checkPlacement(a.ctx) })
	gate.Link(a.gates)
	if a.change, err = a.hub.Prepare(&a.settings); err != nil {
		return err
	}
	if a.reload == nil {
		a.takeEffect()
	}
	return nil
}

func (a *App) takeEffect() {
	a.unlisten = a.hub.Listen(func(e state.Event) {
		name, data := e.Describe()
		a.events.Emit(a.ctx, name, data)
	})
	if a.reload != nil {
		a.reload.accepted.Store(true)
		close(a.reload.decided)
	}
	a.change.Apply()
	for _, file := range a.sites {
		file.Follow()
	}
}

// onStopping runs as Caddy begins to stop this configuration, before it waits for
// any request.
func (a *App) onStopping() {
	http := httpApp(a.ctx)
	if next := activeApp(); next != nil {
		next.takeEffect()
		if a.addresses.StayOpen(http, httpApp(next.ctx)) {
			http.ShutdownDelay = 0
		}
	}
	if grace, upgrading := handover.UnderWay(); upgrading && http != nil && !caddy.Exiting() {
		http.ShutdownDelay, http.GracePeriod = 0, caddy.Duration(grace)
	}
	if !caddy.Exiting() { // after a signal in the midst of a reload, Caddy waits for this configuration's requests too
		return
	}
	if http != nil {
		http.GracePeriod = caddy.Duration(gracePeriod(http))
	}
	handover.StopKeepingAlive() // during shutdown_delay, clients then move to other nodes
	a.hub.Drain()
}

// Stop implements [caddy.App]. Requests can still be running, so the work is
// left to Cleanup.
func (a *App) Stop() error {
	if a.unlisten != nil { // in case another handler has aborted the event
		a.stopping()
	}
	return nil
}

// Cleanup implements [caddy.CleanerUpper].
func (a *App) Cleanup() error {
	if a.hub == nil || a.released {
		return nil
	}
	a.released = true
	a.addresses.Restore()
	if validated(a.ctx) {
		a.checkPlacement(a.ctx)
	}
	if a.unlisten != nil {
		a.unlisten()
	}
	if a.reload != nil && !a.reload.accepted.Load() {
		close(a.reload.decided)
	}
	err := a.hub.Release()
	loss, lost := errors.AsType[*state.LossError](err)
	if !lost || !caddy.Exiting() {
		return err
	}
	caddy.OnExit(func(context.Context) { // Caddy would report success
		fmt.Fprintln(os.Stderr, "Error:", loss)
		os.Exit(caddy.ExitCodeFailedQuit)
	})
	return nil
}
