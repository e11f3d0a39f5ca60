package handover

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/spf13/pflag"
)

// An Offer is what a program says when it is asked whether it can take over.
type Offer struct {
	// Formats lists the versions of [socketsVariable] that it reads.
	Formats []int  `json:"formats"`
	Version string `json:"version"`
}

// OfferFlag makes `license upgrade` print [OwnOffer].
const OfferFlag = "offer"

// OwnOffer returns that of this program.
func OwnOffer() Offer {
	version, _ := caddy.Version()
	return Offer{Formats: []int{format}, Version: version}
}

// These are as the process began, before --envfile has added to the environment. The path
// keeps its symbolic links, which an upgrade may point elsewhere.
var (
	ownPath     = findOwnPath()
	environment = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, socketsVariable+"=") })
)

const runningProgram = "/proc/self/exe"

func findOwnPath() string {
	path, err := exec.LookPath(os.Args[0])
	if err == nil {
		path, err = filepath.Abs(path)
	}
	if err != nil || !isRunning(path) { // whoever starts a process chooses its first argument
		path, _ = os.Executable()
	}
	return path
}

func isRunning(path string) bool {
	file, err := os.Stat(path)
	running, _ := os.Stat(runningProgram)
	return err == nil && os.SameFile(file, running)
}

// A Program is one that can take over. It is always in the file that the process was started
// from: whoever reaches the admin endpoint must not get to name what is run.
type Program struct {
	Path, Version string
	args          []string
}

// Check has the program in this process's file validate the configuration. Unless force
// is set, it must not be the running one.
func Check(ctx context.Context, force bool) (*Program, error) {
	if runtime.GOOS != "linux" {
		return nil, errors.New("only a gateway on Linux can upgrade as it runs; restart it")
	}
	run, validate, err := commandLines(os.Args[1:])
	if err != nil {
		return nil, err
	}
	next := &Program{Path: ownPath, args: append([]string{ownPath}, run...)}
	if !force && isRunning(next.Path) {
		return nil, fmt.Errorf("%s is still the program that runs; put the new one there first, or add --force to restart this one", next.Path)
	}
	var offer Offer
	text, err := next.output(ctx, "license", "upgrade", "--"+OfferFlag)
	if _, ran := errors.AsType[*failure](err); err != nil && !ran {
		return nil, fmt.Errorf("the new program cannot be run: %w", err)
	}
	if json.Unmarshal(text, &offer) != nil || !slices.Contains(offer.Formats, format) {
		return nil, fmt.Errorf("%s is no release of Tollgate that can take over from this one; to use it, restart the gateway", next.Path)
	}
	if _, err := next.output(ctx, validate...); err != nil {
		return nil, fmt.Errorf("%s refuses the configuration: %w", next.Path, err)
	}
	next.Version = offer.Version
	return next, nil
}

// A failure has the last words of a program that has run and failed.
type failure struct{ reason string }

func (f *failure) Error() string { return f.reason }

func (p *Program) output(ctx context.Context, args ...string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, p.Path, args...)
	// A supervisor must hear only from the process itself.
	cmd.Env, cmd.Stderr, cmd.WaitDelay = append(slices.Clone(environment), "NOTIFY_SOCKET="), &stderr, time.Second
	text, err := cmd.Output()
	if _, ran := errors.AsType[*exec.ExitError](err); ran {
		return nil, &failure{lastWords(stderr.String(), err)}
	}
	return text, err
}

// lastWords returns the error that Caddy has printed, or logged, as it ended.
func lastWords(stderr string, exit error) string {
	stderr = strings.TrimSpace(stderr)
	if _, reason, found := strings.Cut("\n"+stderr, "\nError: "); found {
		return reason
	}
	var entry struct{ Level, Msg string }
	if json.Unmarshal([]byte(stderr[strings.LastIndexByte(stderr, '\n')+1:]), &entry) == nil && entry.Level == "error" {
		return entry.Msg
	}
	return exit.Error()
}

// commandLines turns this process's arguments into those that run the new program, and
// those that validate what it will load.
func commandLines(args []string) (run, validate []string, err error) {
	flags := pflag.NewFlagSet("run", pflag.ContinueOnError)
	flags.SetOutput(io.Discard)
	config, adapter := flags.StringP("config", "c", "", ""), flags.StringP("adapter", "a", "", "")
	envFiles, resume := flags.StringArray("envfile", nil, ""), flags.BoolP("resume", "r", false, "")
	flags.BoolP("environ", "e", false, "")
	flags.BoolP("watch", "w", false, "")
	flags.String("pidfile", "", "")
	flags.String("pingback", "", "")
	if flags.Parse(args) != nil || !slices.Equal(flags.Args(), []string{"run"}) {
		return nil, nil, errors.New("only a gateway that `run` or `start` has started can upgrade as it runs; restart this one")
	}
	if _, err := os.Stat(caddy.ConfigAutosavePath); *resume && err == nil {
		*config, *adapter = caddy.ConfigAutosavePath, ""
	}
	if file, err := os.Stat(*config); *config == "-" || err == nil && !file.Mode().IsRegular() {
		return nil, nil, errors.New("the configuration came from a pipe, and cannot be read again; restart the gateway")
	}
	validate = []string{"validate", "--config=" + *config, "--adapter=" + *adapter}
	for _, file := range *envFiles {
		validate = append(validate, "--envfile="+file)
	}
	run = slices.Clone(args)
	if i := slices.Index(run, "--pingback"); i >= 0 { // `start` has long stopped listening for it
		run = slices.Delete(run, i, i+2)
	}
	return run, validate, nil
}
