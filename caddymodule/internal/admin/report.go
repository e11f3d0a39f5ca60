package admin

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/tollgate-gateway/tollgate/internal/store/installation"
)

// ReportPath answers POST with the installation's next signed report.
const ReportPath = "/license/report"

func (g Gateway) siteReport(w http.ResponseWriter, r *http.Request) error {
	file, err := g.handle.SiteReport(r.Context())
	if errors.Is(err, installation.ErrNone) {
		return refuse(http.StatusConflict, fmt.Errorf("%w; for other licenses, use `license usage`", err))
	}
	if err != nil {
		return refuse(http.StatusServiceUnavailable, fmt.Errorf("no report was made: %w", err))
	}
	w.Header().Set("Content-Type", "application/json")
	_, _ = w.Write(file) // fails only if the client has left
	return nil
}
