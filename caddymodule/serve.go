package caddymodule

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/web/account"
)

// ServeHTTP implements [caddyhttp.MiddlewareHandler].
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if h.account != nil {
		h.hideAccountLinks(r)
	}
	if !h.app.receive(w, r) {
		return serveAsBefore(w, r)
	}
	s := h.stateOf(r.Context())
	if h.asksReady(r, s) {
		h.serveReady(w, r)
		return nil
	}
	if h.endpoint != nil {
		return h.answerProxy(w, r, s)
	}
	h.warnOfQuestions(r)
	return h.serve(w, r, s, next)
}

func (h *Handler) serve(w http.ResponseWriter, r *http.Request, s *requestState, next gate.Next) error {
	if h.page != nil {
		if h.asksPage(s, r) {
			h.page.Serve(w, r, &s.RequestState)
			return nil
		}
		r = h.page.Unseal(r, &s.RequestState)
	}
	if h.account != nil && s.SentURL(r).Path == h.gate.Account.Path {
		h.account.Serve(w, r, &s.RequestState)
		return nil
	}
	if h.app.accountPages != nil && account.MayHaveCookies(r) && !h.app.hasAccountPage(s.SentURL(r).Path) {
		account.RemoveCookies(r)
	}
	err := h.gate.Serve(w, r, &s.RequestState, next)
	if err != nil && h.answersForVault(w, r, s, err) {
		return nil
	}
	return asCaddyError(err)
}

// asCaddyError gives a denial that is handed to the error routes its status.
func asCaddyError(err error) error {
	if d, ok := err.(*denial.Denial); ok { //nolint:errorlint // only this gate's own denial is bare
		return caddyhttp.Error(d.Status, d)
	}
	return err
}

// asksPage goes by the path as the browser knows it.
func (h *Handler) asksPage(s *requestState, r *http.Request) bool {
	return s.SentURL(r).Path == h.page.Path
}

func statusOf(err error) int {
	if failure, ok := errors.AsType[caddyhttp.HandlerError](err); ok && failure.StatusCode != 0 {
		return failure.StatusCode
	}
	return http.StatusInternalServerError
}

// stateVar is the request variable that holds the requestState.
const stateVar = "tollgate.visit"

// requestState ties a [gate.RequestState] to Caddy's state for the request.
type requestState struct {
	gate.RequestState
	ctx context.Context
}

func (h *Handler) stateOf(ctx context.Context) *requestState {
	vars, _ := ctx.Value(caddyhttp.VarsCtxKey).(map[string]any)
	if s, ok := vars[stateVar].(*requestState); ok {
		return s
	}
	s := &requestState{ctx: ctx}
	s.Origin = s
	s.Client, _ = vars[caddyhttp.ClientIPVarKey].(string)
	if vars != nil {
		vars[stateVar] = s
	}
	if repl, ok := ctx.Value(caddy.ReplacerCtxKey).(*caddy.Replacer); ok {
		repl.Map(s.placeholder)
	}
	if h.accessLogs {
		if fields, ok := ctx.Value(caddyhttp.ExtraLogFieldsCtxKey).(*caddyhttp.ExtraLogFields); ok {
			fields.Add(zap.Inline(&s.RequestState))
		}
	}
	return s
}

// URL implements [gate.Origin]. Error routes and {http.request.orig_uri} start
// from this copy.
func (s *requestState) URL() *url.URL {
	original, _ := s.ctx.Value(caddyhttp.OriginalRequestCtxKey).(http.Request)
	return original.URL
}

func (s *requestState) placeholder(name string) (any, bool) {
	if name == "http.auth.user.id" && s.License != nil {
		return s.License.ID, true
	}
	if name, ok := strings.CutPrefix(name, "license."); ok {
		return s.Field(name)
	}
	return nil, false
}
