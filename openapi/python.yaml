project_name_override: lisco-client
package_name_override: lisco_client
literal_enums: true
