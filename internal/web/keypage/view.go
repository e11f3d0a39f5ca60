package keypage

import (
	"bytes"
	_ "embed" // the built-in template
	"html/template"
	"io"
	"net/http"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/web/browser"
	"github.com/tollgate-gateway/tollgate/internal/web/style"
)

//go:embed page.html
var builtInText string

var (
	builtIn       = template.Must(template.New("key page").Funcs(style.Funcs).Parse(builtInText))
	builtInPolicy = "; default-src 'none'; style-src " + style.Hash(style.Customer) + "; base-uri 'none'"
)

// A view is what a template can show. It never holds the key.
type view struct {
	Title string
	// Problem says why the request or the key was refused, and Code is its denial code.
	Problem, Code string
	// Action is where forms post, and Return is their field "return".
	Action, Return string
	BuyURL         string
	// AskKey is false where another key would not help.
	AskKey   bool
	SignedIn bool
}

// ParseTemplate reads a replacement for the page, and tries it on each kind of view.
func ParseTemplate(text string) (*template.Template, error) {
	t, err := template.New("key page").Funcs(style.Funcs).Parse(text)
	if err != nil {
		return nil, err
	}
	for _, v := range []view{{}, {AskKey: true}, {"t", "p", "c", "/", "/", "/", true, true}} {
		if err := t.Execute(io.Discard, v); err != nil {
			return nil, err
		}
	}
	return t, nil
}

const askTitle = "Enter your license key"

// titles has the denials that another key can mend.
var titles = map[denial.Code]string{
	denial.MissingLicense:     askTitle,
	denial.InvalidLicense:     "This key was not accepted",
	denial.BadRequest:         "This request was not accepted",
	denial.PolicyViolation:    "This key does not allow that",
	denial.LicenseExpired:     "This license has expired",
	denial.LicenseSuspended:   "This license is suspended",
	denial.LicenseRevoked:     "This license has been revoked",
	denial.FeatureDisabled:    "This license does not include this page",
	denial.UsageLimitExceeded: "This license has reached its limit",
	denial.BudgetExhausted:    "This license has spent its budget",
}

func viewOf(d *denial.Denial) view {
	v := view{Problem: browser.Sentence(d.Message), Code: string(d.Code)}
	v.Title, v.AskKey = titles[d.Code]
	if !v.AskKey {
		v.Title = "Try again later"
	}
	return v
}

func (p *Page) show(w http.ResponseWriter, status int, v view) {
	v.Action, v.BuyURL = p.Path, p.BuyURL
	var page bytes.Buffer
	policy := "frame-ancestors 'self'"
	replaced := p.Template != nil
	if replaced {
		if err := p.Template.Execute(&page, v); err != nil {
			p.Gate.Log.Error("the key page's template failed, so the built-in page is shown", zap.Error(err))
			replaced = false
		}
	}
	if !replaced {
		page.Reset()
		_ = builtIn.Execute(&page, v) // it only reads fields, into memory
		policy += builtInPolicy
	}
	browser.SetPageHeaders(w.Header(), policy, "same-origin")
	w.WriteHeader(status)
	_, _ = page.WriteTo(w) // fails only if the client has gone
}

// refuse shows v with d's status and headers.
func (p *Page) refuse(w http.ResponseWriter, d *denial.Denial, v view) {
	shown := *d
	shown.Challenge = "" // Basic would put the browser's own prompt in front of the page
	shown.SetHeaders(w.Header())
	p.show(w, d.Status, v)
}
