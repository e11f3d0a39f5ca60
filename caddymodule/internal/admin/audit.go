package admin

import (
	"bufio"
	"encoding/json"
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
	w.Header().Set("Content-Type", "application/x-ndjson")
	buffer := bufio.NewWriterSize(w, 64<<10)
	out := json.NewEncoder(buffer)
	end := AuditItem{Done: true}
	if err := audit.Read(g.Hub.AuditPath(), filter, func(e audit.Entry) error { return out.Encode(AuditItem{Entry: &e}) }); err != nil {
		end = AuditItem{Error: err.Error()}
	}
	_, _ = out.Encode(end), buffer.Flush() // they fail only if the client has left
	return nil
}
