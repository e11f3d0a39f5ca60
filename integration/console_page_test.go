package integration

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
)

// A consolePage is a browser's tab, used as a person uses it. A script's
// exception or a breach of the page's policy fails the test.
type consolePage struct {
	t   *testing.T
	tab context.Context
	url string
}

func newConsolePage(tab context.Context, g *gateway) *consolePage {
	listening, stop := context.WithCancel(tab)
	messages, done := chromedp.Console(listening), make(chan struct{})
	go func() {
		defer close(done)
		for m, err := range messages {
			if err != nil {
				return
			}
			if m.IsException() || m.Source == "security" && strings.Contains(m.Text, "Content Security Policy") {
				g.t.Errorf("the page says: %s", m.Text)
			}
		}
	}()
	g.t.Cleanup(func() {
		stop()
		<-done
	})
	return &consolePage{g.t, tab, "http://" + g.address + "/ops/console"}
}

// openConsole signs in by a link.
func openConsole(tab context.Context, g *gateway) *consolePage {
	g.t.Helper()
	p := newConsolePage(tab, g)
	p.do(chromedp.EmulateViewport(1200, 900), chromedp.Navigate(p.url+"#token="+consoleToken))
	p.shows("#title", "Customers")
	return p
}

func (p *consolePage) do(actions ...chromedp.Action[chromedp.Void]) {
	p.t.Helper()
	check(p.t, chromedp.Do(p.tab, actions...))
}

// eval returns the value of a script's last expression as text.
func (p *consolePage) eval(script string) string {
	p.t.Helper()
	text, err := chromedp.Run(p.tab, chromedp.Evaluate[string]("Promise.resolve("+script+").then(String)", chromedp.EvalAwaitPromise))
	check(p.t, err)
	return text
}

// until asks again after an error too, since the page may be loading.
func (p *consolePage) until(condition string) {
	p.t.Helper()
	eventually(p.t, condition, func() bool {
		holds, err := chromedp.Run(p.tab, chromedp.Evaluate[bool]("Boolean("+condition+")"))
		return err == nil && holds
	})
}

func element(selector string) string { return fmt.Sprintf("document.querySelector(%q)", selector) }

func (p *consolePage) shows(selector string, texts ...string) {
	p.t.Helper()
	for _, text := range texts {
		p.until(fmt.Sprintf("%s.checkVisibility() && %[1]s.innerText.includes(%q)", element(selector), text))
	}
}

func (p *consolePage) lacks(selector string) {
	p.t.Helper()
	p.until("!" + element(selector))
}

func (p *consolePage) visit(fragment string) {
	p.t.Helper()
	p.eval(fmt.Sprintf("location.hash = %q", fragment))
}

func (p *consolePage) openLicense(id string) {
	p.t.Helper()
	p.visit("#/licenses/" + id)
	p.shows("#license-id", id)
}

// click returns where it has clicked.
func (p *consolePage) click(selector string) (x, y float64) {
	p.t.Helper()
	p.until(element(selector) + ".checkVisibility() && !" + element("#view[aria-busy]"))
	middle := must(chromedp.Run(p.tab, chromedp.Evaluate[[]float64](`{
		const node = `+element(selector)+`;
		node.scrollIntoView({block: "center"});
		const box = node.getBoundingClientRect();
		[box.x + box.width / 2, box.y + box.height / 2];
	}`)))
	p.do(chromedp.MouseClickXY(middle[0], middle[1]))
	return middle[0], middle[1]
}

// fill replaces a field's text, as pasting does.
func (p *consolePage) fill(selector, text string) {
	p.t.Helper()
	p.until(element(selector) + ".checkVisibility()")
	p.eval(fmt.Sprintf(`(%s.focus(), document.activeElement.select(), document.execCommand(%q ? "insertText" : "delete", false, %[2]q))`, element(selector), text))
}

func (p *consolePage) choose(selector, value string) {
	p.t.Helper()
	p.until(element(fmt.Sprintf("%s option[value=%q]", selector, value)))
	p.eval(fmt.Sprintf(`(%s.value = %q, %[1]s.dispatchEvent(new Event("change")))`, element(selector), value))
}

func (p *consolePage) confirm() {
	p.t.Helper()
	p.click("#confirm")
	p.lacks("#confirm")
}

// takeKey reads the key that is shown once, and closes its dialog.
func (p *consolePage) takeKey() string {
	p.t.Helper()
	p.click("#copy-key")
	p.shows("#copied", "Copied")
	key := p.eval(element("#new-key") + ".value")
	p.click("#done")
	p.lacks("dialog")
	equal(p.t, "the key is still in the page", strings.Contains(p.eval("document.documentElement.outerHTML + JSON.stringify(history.state)"), key), false)
	return key
}

// refresh does at once what the page's timer does.
func (p *consolePage) refresh() {
	p.t.Helper()
	p.eval(`document.dispatchEvent(new Event("visibilitychange"))`)
}

// holdAnswers keeps from the page the answers to calls whose body has text, until release is called.
func (p *consolePage) holdAnswers(text string) (release func()) {
	p.t.Helper()
	p.eval(fmt.Sprintf(`(() => {
		const send = fetch;
		const {promise, resolve} = Promise.withResolvers();
		window.held = {count: 0, release: () => { window.fetch = send; resolve(); }};
		window.fetch = async (url, options) => {
			const response = await send(url, options);
			if (!options.body.includes(%q)) return response;
			const body = await response.json();
			held.count++;
			await promise;
			return {ok: response.ok, json: async () => body};
		};
	})()`, text))
	return func() { p.eval("(held.release(), new Promise(requestAnimationFrame))") }
}

// fits checks that the page needs no sideways scrolling on a phone or a desktop.
func (p *consolePage) fits() {
	p.t.Helper()
	for _, width := range []int64{320, 1200} {
		p.do(chromedp.EmulateViewport(width, 900))
		equal(p.t, fmt.Sprint("the page fits in ", width), p.eval("document.documentElement.scrollWidth <= innerWidth"), "true")
	}
}
