package llm

import (
	"net/http"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/denial"
)

// longestWait is the longest Retry-After that every official client sits out.
// Told to wait longer, Anthropic's retries at once.
const longestWait = time.Minute

// WriteDenial answers a call to an LLM API in its provider's error shape. For any
// other request it writes nothing, and returns false.
func WriteDenial(w http.ResponseWriter, r *http.Request, d *denial.Denial) bool {
	provider, ok := Guess(r)
	if !ok || denial.IsGRPC(r) {
		return false
	}
	d.SetHeaders(w.Header())
	provider.WriteError(w, &Refusal{
		Status: d.Status, Code: string(d.Code), Message: d.Message, RetryAfter: d.RetryAfter,
		Final: d.RetryAfter == 0 || d.RetryAfter > longestWait,
	})
	return true
}
