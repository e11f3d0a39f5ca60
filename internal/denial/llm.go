package denial

import (
	"net/http"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/vault/llm"
)

// longestWait is the longest Retry-After that every official client sits out.
// Told to wait longer, Anthropic's retries at once.
const longestWait = time.Minute

// WriteLLM answers a call to an LLM API in its provider's error shape. For any
// other request it writes nothing, and returns false.
func (d *Denial) WriteLLM(w http.ResponseWriter, r *http.Request) bool {
	provider, ok := llm.Guess(r)
	if !ok || IsGRPC(r) {
		return false
	}
	d.SetHeaders(w.Header())
	provider.WriteError(w, &llm.Refusal{
		Status: d.Status, Code: string(d.Code), Message: d.Message, RetryAfter: d.RetryAfter,
		Final: d.RetryAfter == 0 || d.RetryAfter > longestWait,
	})
	return true
}
