package gate

import (
	"context"
	"net/http"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/revocation/control"
)

// locked returns the denial that the control plane's state calls for, or nil.
func (g *Gate) locked(ctx context.Context, method string) (d *denial.Denial) {
	client := g.Hub.Control(ctx)
	if client == nil {
		return nil
	}
	switch state := client.State(); {
	case state == control.Killed:
		d = denial.New(denial.Lockdown, "the vendor has stopped this service; try again later")
	case state == control.Lockdown && method != http.MethodGet && method != http.MethodHead && method != http.MethodOptions:
		d = denial.New(denial.Lockdown, "the gateway has lost its control plane, and allows only GET, HEAD and OPTIONS; try again later")
	default:
		return nil
	}
	d.RetryAfter = client.Interval
	return d
}
