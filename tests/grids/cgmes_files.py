"""Write a small invented CGMES model: a 110 kV line, a transformer to 20 kV, and a load."""

import zipfile

NAMESPACES = {
    "2.4.15": "http://iec.ch/TC57/2013/CIM-schema-cim16#",
    "3.0": "http://iec.ch/TC57/CIM100#",
}
_SSH = {"p", "q", "step", "sections", "open", "connected", "targetValue", "enabled", "inService"}


class Model:
    """Version 2.4.15 is written bus-branch, with a TP file, and 3.0 node-breaker, without one."""

    def __init__(self, version="2.4.15"):
        self.version, self.objects = version, {}
        self.node_kind = "TopologicalNode" if version == "2.4.15" else "ConnectivityNode"
        for kv in (110, 20):
            self.add("BaseVoltage", f"kv{kv}", nominalVoltage=kv)
            limits = {"lowVoltageLimit": 0.92 * kv, "highVoltageLimit": 1.08 * kv}
            self.add("VoltageLevel", f"level{kv}", BaseVoltage=f"#kv{kv}", **limits)
        for name, kv in (("a", 110), ("b", 110), ("c", 20)):
            self.node(name, kv)
        self.at("ExternalNetworkInjection", "grid", "a", p=0, q=0, referencePriority=1)
        self.control("grid", "grid1", 112.2)
        self.at("ACLineSegment", "line", "a", "b", r=2.42, x=12.1, bch=1e-4)
        self.at("PowerTransformer", "t", "b", "c")
        self.end(1, 110, r=1.21, x=36.3)
        self.end(2, 21)
        self.at("ConformLoad", "load", "c", p=20, q=8)

    def add(self, kind, id, /, **values):
        self.objects[id] = (kind, {"name": id, **values})

    def set(self, id, **values):
        self.objects[id][1].update(values)

    def node(self, id, kv):
        self.add(self.node_kind, id, ConnectivityNodeContainer=f"#level{kv}")

    def at(self, kind, id, *nodes, **values):
        self.add(kind, id, **values)
        for k, node in enumerate(nodes, 1):
            links = {"ConductingEquipment": f"#{id}", self.node_kind: f"#{node}"}
            self.add("Terminal", f"{id}{k}", sequenceNumber=k, connected="true", **links)

    def end(self, number, kv, **values):
        links = {"PowerTransformer": "#t", "Terminal": f"#t{number}"}
        self.add(
            "PowerTransformerEnd", f"end{number}", endNumber=number, ratedU=kv, **links, **values
        )

    def control(self, id, terminal, kv, kind="RegulatingControl", **values):
        mode = f"{NAMESPACES[self.version]}RegulatingControlModeKind.voltage"
        self.add(
            kind,
            f"{id}-control",
            Terminal=f"#{terminal}",
            mode=mode,
            enabled="true",
            targetValue=kv,
            **values,
        )
        self.set(id, **{kind: f"#{id}-control"})

    def documents(self):
        bodies = {"EQ": "", "SSH": "", "TP": ""}
        for id, (kind, values) in self.objects.items():
            home = "TP" if kind == "TopologicalNode" else "EQ"
            parts = {home: ""}
            for name, value in values.items():
                profile = "SSH" if name in _SSH and "Point" not in kind else home
                profile = "TP" if name == "TopologicalNode" else profile
                tag, text = (
                    f"cim:{kind}.{name}",
                    str(value).replace("#", "#_", str(value)[0] == "#"),
                )
                field = (
                    f'<{tag} rdf:resource="{text}"/>' if "#" in text else f"<{tag}>{text}</{tag}>"
                )
                parts[profile] = parts.get(profile, "") + field
            for profile, fields in parts.items():
                named = f'rdf:ID="_{id}"' if profile == home else f'rdf:about="#_{id}"'
                bodies[profile] += f"<cim:{kind} {named}>{fields}</cim:{kind}>\n"
        head = (
            '<?xml version="1.0"?>\n<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"'
            f' xmlns:cim="{NAMESPACES[self.version]}">\n'
        )
        return {f"m_{name}.xml": f"{head}{body}</rdf:RDF>" for name, body in bodies.items() if body}


def zipped(path, documents, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, content in documents.items():
            archive.writestr(name, content)
    return str(path)
