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
)

// ServeHTTP implements [caddyhttp.MiddlewareHandler].
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	if !h.app.inEffect(r) {
		return serveAsBefore(w, r)
	}
	v := h.visitOf(r.Context())
	if h.page != nil {
		if h.asksPage(v, r) {
			h.page.Serve(w, r, &v.RequestState)
			return nil
		}
		r = h.page.Unseal(r)
	}
	return asCaddyError(h.gate.Serve(w, r, &v.RequestState, next))
}

// asCaddyError gives a denial that is handed to the error routes its status.
func asCaddyError(err error) error {
	if d, ok := err.(*denial.Denial); ok { //nolint:errorlint // only this gate's own denial is bare
		return caddyhttp.Error(d.Status, d)
	}
	return err
}

// asksPage goes by the path as the browser knows it.
func (h *Handler) asksPage(v *visit, r *http.Request) bool {
	return v.SentURL(r).Path == h.page.Path
}

func statusOf(err error) int {
	if failure, ok := errors.AsType[caddyhttp.HandlerError](err); ok && failure.StatusCode != 0 {
		return failure.StatusCode
	}
	return http.StatusInternalServerError
}

// visitVar is the request variable that holds the visit.
const visitVar = "tollgate.visit"

// visit ties a [gate.RequestState] to Caddy's state for the request.
type visit struct {
	gate.RequestState
	ctx context.Context
}

func (h *Handler) visitOf(ctx context.Context) *visit {
	vars, _ := ctx.Value(caddyhttp.VarsCtxKey).(map[string]any)
	if v, ok := vars[visitVar].(*visit); ok {
		return v
	}
	v := &visit{ctx: ctx}
	v.Origin = v
	v.Client, _ = vars[caddyhttp.ClientIPVarKey].(string)
	if vars != nil {
		vars[visitVar] = v
	}
	if repl, ok := ctx.Value(caddy.ReplacerCtxKey).(*caddy.Replacer); ok {
		repl.Map(v.placeholder)
	}
	if h.accessLogs {
		if fields, ok := ctx.Value(caddyhttp.ExtraLogFieldsCtxKey).(*caddyhttp.ExtraLogFields); ok {
			fields.Add(zap.Inline(&v.RequestState))
		}
	}
	return v
}

// URL implements [gate.Origin]. Error routes and {http.request.orig_uri} start
// from this copy.
func (v *visit) URL() *url.URL {
	original, _ := v.ctx.Value(caddyhttp.OriginalRequestCtxKey).(http.Request)
	return original.URL
}

func (v *visit) placeholder(name string) (any, bool) {
	if name == "http.auth.user.id" && v.License != nil {
		return v.License.ID, true
	}
	if name, ok := strings.CutPrefix(name, "license."); ok {
		return v.Field(name)
	}
	return nil, false
}
