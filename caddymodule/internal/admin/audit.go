package admin

import (
	"net/http"

	"github.com/tollgate-gateway/tollgate/internal/store/audit"
)

// AuditPath gives one [AuditItem] on each line, oldest first. A POST takes an [audit.Filter].
const AuditPath = "/license/audit"

// An AuditItem is an entry of the audit log, or the end of the list. A list is
// whole only if its last item is Done.
type AuditItem struct {
	*audit.Entry
	Done  bool   `json:"done,omitempty"`
	Error string `json:"error,omitempty"`
}

func (g Gateway) audit(w http.ResponseWriter, r *http.Request) (err error) {
	var filter audit.Filter
	if r.Method == http.MethodPost {
		if filter, err = readJSON[audit.Filter](w, r, `{"since":"2027-01-31T12:00:00Z","kinds":["revoke"]}`); err != nil {
			return err
		}
	}
	return writeLines(w, func(emit func(AuditItem) error) AuditItem {
		if err := audit.Read(g.handle.AuditPath(), filter, func(e audit.Entry) error { return emit(AuditItem{Entry: &e}) }); err != nil {
			return AuditItem{Error: err.Error()}
		}
		return AuditItem{Done: true}
	})
}
