package keypage

import (
	"bytes"
	"cmp"
	_ "embed" // the built-in template
	"html/template"
	"io"
	"net/http"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/web/browser"
	"github.com/tollgate-gateway/tollgate/internal/web/style"
	"github.com/tollgate-gateway/tollgate/verify"
)

var (
	//go:embed page.html
	builtInText string
	//go:embed head.html
	headText string
	//go:embed fragment.js
	fragmentScript string
	//go:embed clear.html
	clearingText string
	//go:embed clear.js
	clearingScript string

	builtIn       = builtInTemplate(builtInText)
	builtInPolicy = policyFor(fragmentScript)

	clearing       = template.Must(newTemplate().Parse(clearingText))
	clearingPolicy = framePolicy + policyFor(clearingScript)
)

const framePolicy = "frame-ancestors 'self'"

// policyFor allows an icon only as a data: URL, so that a browser asks the application for none.
func policyFor(script string) string {
	return "; default-src 'none'; style-src " + style.Hash(style.Customer) + "; script-src " + style.Hash(script) + "; img-src data:; base-uri 'none'"
}

func newTemplate() *template.Template {
	return template.New("key page").Funcs(style.Funcs).Funcs(template.FuncMap{
		"script": func() template.JS { return template.JS(fragmentScript) },
	})
}

func builtInTemplate(text string) *template.Template {
	return template.Must(newTemplate().Parse(headText + text))
}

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
	// Path is the page's own, and Home a way into the application where the page offers one.
	Path, Home string
	// AccountURL is the account page's, where that may help.
	AccountURL string
	// AdminPath is Path, where a site's administrator can sign in there.
	AdminPath string
	// NotSent is set if the denied request was a post.
	NotSent bool
	// Reopen is set if the form may work only once the page has been loaded anew.
	Reopen bool
	// State, Plan and Expires describe the saved license, at the page's own path.
	State, Plan, Expires string
}

// ParseTemplate reads a replacement for the page, and tries it on each kind of view.
func ParseTemplate(text string) (*template.Template, error) {
	t, err := template.Must(newTemplate().Parse(headText)).Parse(text) // so that a copy of the built-in page works
	if err != nil {
		return nil, err
	}
	full := view{
		Title: "t", Problem: "p", Code: "c", Action: "/", Return: "/", BuyURL: "/", AskKey: true, SignedIn: true,
		Path: "/", Home: "/", AccountURL: "/", AdminPath: "/", NotSent: true, Reopen: true, State: "s", Plan: "p", Expires: "e",
	}
	for _, v := range []view{{}, {AskKey: true}, full} {
		if err := t.Execute(io.Discard, v); err != nil {
			return nil, err
		}
	}
	return t, nil
}

// viewOf puts d into words. lic may be nil.
func (p *Page) viewOf(d *denial.Denial, lic *verify.License) view {
	w := wordings[d.Code]
	v := view{Title: w.title, Problem: explain(d, lic, time.Now()), Code: string(d.Code), AskKey: w.askKey && p.Cookie != ""}
	if w.account {
		v.AccountURL = p.accountURL()
	}
	if p.Site != nil {
		p.forStaff(&v, d, lic)
	}
	return v
}

func (p *Page) accountURL() string {
	if a := p.Gate.Account; a != nil {
		return cmp.Or(a.URL, a.Path)
	}
	return ""
}

// showClearing answers with a page that clears the browser's storage, and then goes on to next.
func showClearing(w http.ResponseWriter, next string) {
	browser.SetPageHeaders(w.Header(), clearingPolicy, "same-origin")
	_ = clearing.Execute(w, struct { // fails only if the client has gone
		Next   string
		Script template.JS
	}{next, template.JS(clearingScript)})
}

func (p *Page) show(w http.ResponseWriter, status int, v view) {
	v.Path, v.BuyURL = p.Path, p.BuyURL
	var page bytes.Buffer
	policy := framePolicy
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
