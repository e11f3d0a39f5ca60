package forwardauth

import (
	"context"
	"encoding/json"
	"io"
	"maps"
	"net/http"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/web/browser"
)

const (
	// replayHeader asks for a sealed refusal in a question, and has it in the answer.
	replayHeader = "X-License-Replay"
	replayPath   = "/.license/replay"
	// maxReplay leaves room for other headers in the 64 KiB that nginx is set to read.
	maxReplay      = 56 << 10
	replayLifetime = 5 * time.Minute
)

// replays gets a whole response past nginx, which reads only the headers of a refusal. The
// response goes there sealed, and nginx posts it back as its error page. Any node can open it.
type replays struct {
	hub    *state.Hub
	sealer browser.Sealer
}

type replay struct {
	Status int
	Header http.Header
	Body   string
}

// seal gives d in place of a page that is too large. It fails if the gateway is not running.
func (p *replays) seal(ctx context.Context, response replay, d *denial.Denial) (string, bool) {
	hub, ok := p.hub.Enter(ctx)
	if !ok {
		return "", false
	}
	defer hub.Leave()
	seal := func(response replay) string {
		var text strings.Builder
		out := json.NewEncoder(&text)
		out.SetEscapeHTML(false)
		_ = out.Encode(response) // it holds only text
		return p.sealer.Seal(hub.Secret(), replayHeader, text.String(), time.Now().Add(replayLifetime))
	}
	if sealed := seal(response); len(sealed) <= maxReplay {
		return sealed, true
	}
	plain := replay{Status: d.Status, Header: http.Header{"Content-Type": {"application/json"}}, Body: string(d.JSON())}
	d.SetHeaders(plain.Header)
	return seal(plain), true
}

// IsReplay reports whether nginx has sent r to fetch a refusal.
func (e *Endpoint) IsReplay(r *http.Request) bool {
	return e.Dialect == Nginx && r.Method == http.MethodPost && r.URL.Path == replayPath
}

// Replay answers with the response that r has in its body.
func (e *Endpoint) Replay(w http.ResponseWriter, r *http.Request) {
	response, ok := e.replays.open(r)
	if !ok {
		denial.New(denial.ValidationError, "the request was denied, but the reason cannot be read; the gateways behind one proxy need the same secret").Write(w, r)
		return
	}
	maps.Copy(w.Header(), response.Header)
	w.WriteHeader(response.Status)
	_, _ = io.WriteString(w, response.Body) // fails only if the proxy has gone
}

func (p *replays) open(r *http.Request) (response replay, ok bool) {
	sealed, err := io.ReadAll(io.LimitReader(r.Body, maxReplay))
	if err != nil {
		return response, false
	}
	hub, ok := p.hub.Enter(r.Context())
	if !ok {
		return response, false
	}
	defer hub.Leave()
	text, err := p.sealer.Open(hub.Secret(), replayHeader, string(sealed), time.Now())
	return response, err == nil && json.Unmarshal([]byte(text), &response) == nil
}
