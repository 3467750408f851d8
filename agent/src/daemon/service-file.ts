/** Files that have the system start the agent at sign-in, and again if it fails. */
import { cpSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';

export interface ServiceDescription {
  profile: string;
  command: string[];
  home: string;
  log: string;
}

/** systemd expands `%` everywhere, and `$` in commands. */
const systemdQuote = (text: string): string => JSON.stringify(text).replaceAll('%', '%%');

const xmlString = (text: string): string =>
  `<string>${text.replace(/[&<>]/g, (character) => `&#${character.charCodeAt(0)};`)}</string>`;

export const systemdUnit = ({ profile, command, home }: ServiceDescription): string =>
  `# Save as ~/.config/systemd/user/portspan-${profile}.service, then run:
#   systemctl --user enable --now portspan-${profile}
[Unit]
Description=Portspan agent (${profile})

[Service]
Environment=${systemdQuote(`PORTSPAN_HOME=${home}`)}
ExecStart=${command.map((word) => systemdQuote(word).replaceAll('$', '$$$$')).join(' ')}
Restart=on-failure
RestartSec=5

[Install]
WantedBy=default.target`;

export const launchdPlist = ({ profile, command, home, log }: ServiceDescription): string =>
  `<?xml version="1.0" encoding="UTF-8"?>
<!-- Save in ~/Library/LaunchAgents, then load it with launchctl. -->
<plist version="1.0">
<dict>
  <key>Label</key>${xmlString(`portspan.${profile}`)}
  <key>ProgramArguments</key>
  <array>
    ${command.map(xmlString).join('\n    ')}
  </array>
  <key>EnvironmentVariables</key>
  <dict><key>PORTSPAN_HOME</key>${xmlString(home)}</dict>
  <key>StandardErrorPath</key>${xmlString(log)}
  <key>RunAtLoad</key><true/>
  <key>KeepAlive</key>
  <dict><key>SuccessfulExit</key><false/></dict>
</dict>
</plist>`;

/** npx may clear its cache at any time, so a service gets a copy of the program that was run from there. */
export function lastingCopyOf(program: string, folder: string): string {
  if (!/[/\\](_npx|dlx)[/\\]/.test(program)) return program;
  cpSync(dirname(program), join(folder, 'program'), { recursive: true });
  writeFileSync(join(folder, 'program', 'package.json'), '{"type":"module"}\n');
  return join(folder, 'program', basename(program));
}
