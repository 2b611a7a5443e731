package integration

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/diskfuse/diskfuse/imgfmt"
	"github.com/diskfuse/diskfuse/internal/testing/fscheck"
	"github.com/diskfuse/diskfuse/internal/testing/testenv"
)

func inCheckout(path string) string { return filepath.Join(testenv.Checkout(), path) }

// pathWithBinary is an environment entry under which diskfuse is the binary under test.
func pathWithBinary() string { return "PATH=" + filepath.Dir(binary) + ":" + os.Getenv("PATH") }

// manualPage returns the manual page as a terminal shows it, with no line broken.
func manualPage(t *testing.T) string {
	testenv.Tools(t, "groff")
	page := runCmd(t, exec.Command("groff", "-man", "-ww", "-Tascii", "-P-cbu", "-rLL=500n", inCheckout("packaging/diskfuse.1")))
	if page.stderr != "" {
		t.Errorf("groff warns:\n%s", page.stderr)
	}
	return page.stdout
}

// helpNames returns the commands or flags, with their aliases, that a help text lists after a heading.
func helpNames(t *testing.T, heading string, args ...string) (names []string) {
	_, list, _ := strings.Cut(succeed(t, append(args, "--help")...).stdout, heading+":\n")
	list, _, _ = strings.Cut(list, "GLOBAL OPTIONS:")
	entry := `(?m)^   (-[\w-]+(?:, -\w)?) `
	if heading == "COMMANDS" {
		entry = `(?m)^   (\w+(?:, \w\w+)?)`
	}
	for _, match := range regexp.MustCompile(entry).FindAllStringSubmatch(list, -1) {
		names = append(names, strings.Split(match[1], ", ")...)
	}
	if len(names) == 0 {
		t.Fatalf("the help of %q lists no %s", args, heading)
	}
	return slices.DeleteFunc(names, func(name string) bool { return name == "help" })
}

func formatNames() (names []string) {
	for _, format := range imgfmt.Formats() {
		names = append(names, string(format))
	}
	return names
}

var typeNames = strings.Fields("monolithicSparse monolithicFlat twoGbMaxExtentSparse twoGbMaxExtentFlat streamOptimized dynamic fixed")

// wantWords fails unless text has each word whole.
func wantWords(t *testing.T, what, text string, words ...string) {
	t.Helper()
	found := regexp.MustCompile(`[\w-]+`).FindAllString(text, -1)
	for _, word := range words {
		if !slices.Contains(found, word) {
			t.Errorf("%s lacks %s", what, word)
		}
	}
}

func TestManualsKnowEveryCommandFlagAndValue(t *testing.T) {
	words := slices.Concat(helpNames(t, "COMMANDS"), helpNames(t, "OPTIONS"), formatNames(), typeNames)
	for _, command := range helpNames(t, "COMMANDS") {
		words = append(words, helpNames(t, "OPTIONS", command)...)
	}
	words = slices.Compact(slices.Sorted(slices.Values(words)))
	wantWords(t, "commands.md", string(readFile(t, inCheckout("docs/commands.md"))), words...)
	wantWords(t, "the manual page", manualPage(t), words...)
}

func TestCompletionsKnowEveryCommandFlagAndValue(t *testing.T) {
	// Each script is given the completion file and the words of a command line.
	// Zsh completes only at a prompt, so there the functions that offer words print them.
	for shell, script := range map[string]string{
		"bash": `. "$1"; shift; COMP_WORDS=(diskfuse "$@"); COMP_CWORD=$#; _diskfuse; echo "${COMPREPLY[*]}"`,
		"fish": `source $argv[1]; complete -C "diskfuse $argv[2..-1]" | cut -f 1`,
		"zsh": `compadd() { print -l -- $@ }; _describe() { print -l -- ${${(P)2}%%:*} }
			words=(diskfuse "${@:2}") CURRENT=$# PREFIX=$@[-1]; . $1`,
	} {
		t.Run(shell, func(t *testing.T) {
			testenv.Tools(t, shell, "sed", "cut")
			file := fileWith(t, "script", []byte(script))
			offers := func(want []string, line ...string) {
				t.Helper()
				cmd := exec.Command(shell, append([]string{file, inCheckout("packaging/diskfuse." + shell)}, line...)...)
				if shell == "fish" {
					cmd.Args = slices.Insert(cmd.Args, 1, "--no-config")
				}
				cmd.Env = []string{pathWithBinary(), "HOME=" + filepath.Dir(file)}
				wantWords(t, "the completion of "+strings.Join(line, " "), string(testenv.RunCmd(t, cmd)), want...)
			}
			commands := helpNames(t, "COMMANDS")
			offers(commands, "")
			offers(commands, "help", "")
			offers(helpNames(t, "OPTIONS"), "-")
			for _, command := range commands {
				offers(helpNames(t, "OPTIONS", command), command, "-")
			}
			offers(formatNames(), "ls", "--format", "")
			offers(typeNames, "create", "--type", "")
			offers(typeNames, "convert", "--type", "")
			offers([]string{"ro"}, "mount", "-o", "")
		})
	}
}

// manualExample returns the commands below the sentence of the manual page that has these words.
func manualExample(t *testing.T, words string) string {
	example := regexp.MustCompile(`(?s)` + words + `.*?:\n\n(.*?\n)\n`).FindStringSubmatch(manualPage(t))
	if example == nil {
		t.Fatalf("the manual page has no example for %q", words)
	}
	return example[1]
}

func TestEditExampleChangesTheGuest(t *testing.T) {
	image := qemuImage(t, "web.vmdk", inPartition(t, smallGuest(t)), "")
	dir := filepath.Dir(image)
	runAsRoot(t, dir, manualExample(t, "Edit a file in a guest")+manualExample(t, "Then keep the edit"))
	for _, kept := range []string{image, filepath.Join(dir, "edited.vhdx")} {
		volume := fileWith(t, "volume", qemuReads(t, kept)[mebibyte:])
		wantText(t, string(testenv.Run(t, "debugfs", "-R", "cat /etc/hostname", volume)), "intranet\n")
	}
}

func TestLoopMountExampleWorksOnAGuestThatWasNotShutDown(t *testing.T) {
	volume := ext4With(t, map[string]string{"etc/": ""}, "-j")
	running := fscheck.Mount(t, volume, "ext4", "")
	writeFile(t, running.Dir+"/etc/hostname", []byte("web\n"))
	testenv.Run(t, "sync", running.Dir+"/etc/hostname")
	running.PowerCut(true)
	image := qemuImage(t, "web.vmdk", inPartition(t, readFile(t, volume)), "")
	wantText(t, succeed(t, "ls", image).stdout, "replayed")
	before := sha256Of(t, image)

	if got := runAsRoot(t, filepath.Dir(image), manualExample(t, "Loop-mount a guest")); !strings.HasSuffix(got, "\nweb\n") {
		t.Errorf("the example printed %q", got)
	}
	if sha256Of(t, image) != before {
		t.Error("the example changed the image")
	}
}

func TestLinksInTheManualLeadSomewhere(t *testing.T) {
	heading, notInAnchor := regexp.MustCompile(`(?m)^#+ (.*)`), regexp.MustCompile(`[^\w -]`)
	for _, page := range append(glob(t, inCheckout("docs"), "*.md"), inCheckout("README.md")) {
		for _, link := range regexp.MustCompile(`\]\(([^):#]*)#?([^):]*)\)`).FindAllStringSubmatch(string(readFile(t, page)), -1) {
			target, anchors := page, []string{""}
			if link[1] != "" {
				target = filepath.Join(filepath.Dir(page), link[1])
			}
			for _, title := range heading.FindAllStringSubmatch(string(readFile(t, target)), -1) {
				anchors = append(anchors, strings.ReplaceAll(notInAnchor.ReplaceAllString(strings.ToLower(title[1]), ""), " ", "-"))
			}
			if !slices.Contains(anchors, link[2]) {
				t.Errorf("%s links to %s#%s, which is no heading", filepath.Base(page), link[1], link[2])
			}
		}
	}
}
