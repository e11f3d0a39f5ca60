// Package webhook receives an issuer's deliveries, and turns them
// into notices and revocations. Start from [Endpoint].
package webhook

import (
	"context"
	"errors"
	"io"
	"net/http"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/internal/util/intake"
	"github.com/tollgate-gateway/tollgate/verify"
)

const (
	maxBody  = 1 << 20
	readWait = 15 * time.Second
)

// bodies is for all endpoints, since anyone can send a body to any of them.
var bodies = intake.BodyLimit{Size: 64 << 20}

// An Effect is what one delivery changes.
type Effect struct {
	Notices []revocation.Notice
	Entries []revocation.Entry
	// Store, if set, is called in place of the host. After an error the sender is to deliver again.
	Store func(context.Context) error
}

// A Reader verifies a delivery. Its error is shown to the sender, and matches
// [verify.ErrSignature] if that is not the issuer.
type Reader func(r *http.Request, body []byte) (Effect, error)

// A Host is the gateway that deliveries take effect in.
type Host interface {
	// Announce puts notices from the named issuer, and entries that are dated
	// already, into effect on every node.
	Announce(ctx context.Context, issuer string, notices []revocation.Notice, entries []revocation.Entry) error
}

// An Endpoint answers the deliveries of one issuer. It never answers 410 or
// 530, on which Keygen would disable it.
type Endpoint struct {
	Host Host
	// Issuer is the name of the source that gets the notices, or "" for none.
	Issuer string
	Read   Reader
	Log    *zap.Logger

	lastLogged atomic.Int64
}

func (e *Endpoint) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	status, err := e.receive(w, r)
	if err == nil {
		w.WriteHeader(status)
		return
	}
	// Anyone can cause these at will.
	if now, last := time.Now().Unix(), e.lastLogged.Load(); now-last >= 60 && e.lastLogged.CompareAndSwap(last, now) {
		e.Log.Warn("a webhook delivery was not accepted", zap.Int("status", status), zap.Error(err))
	}
	text := err.Error()
	if status == http.StatusServiceUnavailable {
		text = "the event could not be stored; deliver it again"
	}
	http.Error(w, text, status)
}

func (e *Endpoint) receive(w http.ResponseWriter, r *http.Request) (status int, err error) {
	if r.Method != http.MethodPost {
		w.Header().Set("Allow", http.MethodPost)
		return http.StatusMethodNotAllowed, errors.New("a webhook is a POST")
	}
	_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(readWait)) // without it, the server's own applies
	body, err := io.ReadAll(io.LimitReader(bodies.Body(r), maxBody+1))
	switch {
	case errors.Is(err, intake.ErrFull):
		return http.StatusServiceUnavailable, err
	case err != nil:
		return http.StatusBadRequest, errors.New("the body did not arrive whole")
	case len(body) > maxBody:
		return http.StatusRequestEntityTooLarge, errors.New("the body is larger than 1 MiB")
	}
	effect, err := e.Read(r, body)
	switch {
	case errors.Is(err, verify.ErrSignature):
		return http.StatusUnauthorized, err
	case err != nil:
		return http.StatusBadRequest, err
	}
	if e.Issuer == "" {
		effect.Notices = nil
	}
	if effect.Store != nil {
		_ = http.NewResponseController(w).SetReadDeadline(time.Time{}) // or its passing would end the request's context
		err = effect.Store(r.Context())
	} else {
		err = e.Host.Announce(r.Context(), e.Issuer, effect.Notices, effect.Entries)
	}
	if err != nil {
		return http.StatusServiceUnavailable, err
	}
	return http.StatusNoContent, nil
}
