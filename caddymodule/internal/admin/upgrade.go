package admin

import (
	"cmp"
	"errors"
	"net/http"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/handover"
)

// UpgradePath answers GET with the [Running] program. A POST of an [Upgrade] begins to replace it, and gets [Upgrading].
const UpgradePath = "/license/upgrade"

// Running is the program that serves.
type Running struct {
	Version string `json:"version"`
	// Run changes with each upgrade.
	Run string `json:"run"`
	// FellBack is set if the last upgrade could not run the new program.
	FellBack bool `json:"fell_back,omitempty"`
}

// An Upgrade has the options of `license upgrade`.
type Upgrade struct {
	Grace caddy.Duration `json:"grace,omitempty"`
	Force bool           `json:"force,omitempty"`
}

// Upgrading is an upgrade that has begun.
type Upgrading struct {
	From    Running        `json:"from"`
	Program string         `json:"program"`
	Grace   caddy.Duration `json:"grace"`
}

// maxDefaultGrace keeps a long grace_period from holding up new connections for as long.
const maxDefaultGrace = 30 * time.Second

func running() Running {
	return Running{handover.OwnOffer().Version, handover.Run, handover.FellBack()}
}

func (Gateway) running(w http.ResponseWriter, _ *http.Request) error { return writeJSON(w, running()) }

func (g Gateway) upgrade(w http.ResponseWriter, r *http.Request) error {
	in, err := readJSON[Upgrade](w, r, `{"grace":"10s"}`)
	if err != nil {
		return err
	}
	if in.Grace < 0 {
		return refuse(http.StatusBadRequest, errors.New("grace cannot be negative"))
	}
	if _, upgrading := handover.UnderWay(); upgrading {
		return refuse(http.StatusUnprocessableEntity, handover.ErrUnderWay)
	}
	grace := cmp.Or(time.Duration(in.Grace), min(g.Grace(), maxDefaultGrace))
	next, err := handover.Check(r.Context(), in.Force)
	if err == nil {
		err = handover.Begin(next, g.Hub, grace)
	}
	if err != nil {
		return refuse(http.StatusUnprocessableEntity, err)
	}
	defer func() { _ = http.NewResponseController(w).Flush() }() // the program may end as soon as this returns
	return writeJSON(w, Upgrading{running(), next.Path, caddy.Duration(grace)})
}
